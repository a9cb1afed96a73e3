"""Statistics other than quantiles. A new statistic is one module here."""
