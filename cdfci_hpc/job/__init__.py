"""Job files, and the settings that they hold."""
