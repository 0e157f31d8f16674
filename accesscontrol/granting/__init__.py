"""Creates, changes and removes grants, assignments and restrictions (together: records), and decides who may."""
