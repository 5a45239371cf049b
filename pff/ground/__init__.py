"""The operator's side: the control client and the dashboard."""
