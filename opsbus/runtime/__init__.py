"""What every service shares: settings, pools, the newest-wins loop, metrics and health."""
