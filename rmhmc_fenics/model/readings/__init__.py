"""What is measured, and the law of its errors."""
