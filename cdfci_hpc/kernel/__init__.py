"""The C kernel as Python objects. No other package touches cffi."""
