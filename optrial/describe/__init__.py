"""From solutions to the figures and tables that users see."""
