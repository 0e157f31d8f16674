"""What an application declares in code: policies, actions, rules, constraints and named permissions."""
