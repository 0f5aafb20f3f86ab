"""The complete electrode model."""
