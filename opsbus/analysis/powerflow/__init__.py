"""The AC power flow: Newton's method, for one grid state or sixteen side by side."""
