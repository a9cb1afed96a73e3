"""Small tools that know nothing about studies."""
