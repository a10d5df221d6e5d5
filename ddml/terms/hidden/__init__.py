"""What a history does not show: classes of animals, and states between captures."""
