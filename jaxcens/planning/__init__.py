"""Looking ahead: what the units still running will do, and how to run the next test."""
