"""One linear PDE under many loads, which share the factors of its operator."""
