"""What a household does: forecast, store and turn both into an order."""
