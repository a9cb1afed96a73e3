"""Where members run. A new scheduler is one module here."""
