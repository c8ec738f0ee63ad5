"""What answers to questions share with the criteria that aim runs at them: rare events, and calibration."""
