"""Data where it lives: databases, and Open-Meteo."""
