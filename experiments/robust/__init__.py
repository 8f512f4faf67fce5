"""What knowing the channel's error is worth, on the true channel."""
