"""What only the automatic models of release 0.2.0 need, to answer as they did. No fit makes one."""
