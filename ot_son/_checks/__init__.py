"""The user's arrays, labels and options. Every error here names its argument."""
