"""What the API returns, and how it is shown and saved."""
