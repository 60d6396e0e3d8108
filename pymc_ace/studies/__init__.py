"""Loops over scores and searches, which answer a planning question."""
