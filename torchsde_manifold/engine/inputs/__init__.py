"""What a solve is given, checked and prepared."""
