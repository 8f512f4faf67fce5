"""The goals beside the sum rate, and the exact step on the powers that serves them all."""
