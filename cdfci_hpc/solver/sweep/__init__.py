"""The default method: which sector moves next, how, and when it is done."""
