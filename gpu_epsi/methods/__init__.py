"""The demultiple methods, each written once against the backend interface."""
