"""The retailer's prices: tariffs by the time of day, and day-ahead price lists."""
