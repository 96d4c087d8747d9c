"""From shots to moments: the plan, counting, and moments with their errors."""
