"""What depends on other libraries' private names, or on what earlier releases saved."""
