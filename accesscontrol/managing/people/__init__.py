"""What one person has and can reach, and who would gain or lose by a change."""
