"""This package bounds the load that ties can restore, whatever the plan. docs/restoration.md has the arguments."""
