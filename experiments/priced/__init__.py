"""PricedWMMSE against the other schemes."""
