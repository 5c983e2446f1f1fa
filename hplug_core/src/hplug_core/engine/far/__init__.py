"""The one lane that all leads beyond the first days of a long schedule share."""
