"""May this call run natively? If not, the reason is counted for the report."""
