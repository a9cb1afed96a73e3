"""Files and pictures made from a study's maps."""
