"""What tests share: exact answers, sample models, and assertions."""
