"""The members that have registered, and their weights in the views."""
