"""Scheduled audits. Every command reads `_sections`, so this file imports nothing."""
