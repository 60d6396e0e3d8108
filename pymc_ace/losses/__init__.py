"""What users name, a file each."""
