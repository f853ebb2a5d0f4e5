"""The HVDC study: where links go, how they are controlled, and what that is proved to achieve."""
