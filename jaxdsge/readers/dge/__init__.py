"""The JBendge model format."""
