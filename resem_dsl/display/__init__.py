"""Text and notebook forms that results share."""
