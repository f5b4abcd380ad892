"""The slot loop over meter data, in memory or through the contracts."""
