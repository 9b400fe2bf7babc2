"""Bringing the scans of all sites to one protocol and one template, before a method sees them."""
