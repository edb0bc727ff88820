"""Many homes at a bus as a mix of a few total schedules: Dantzig-Wolfe decomposition."""
