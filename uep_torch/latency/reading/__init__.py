"""Finding the times in a table, as monitoring tools, logs and spreadsheets write them."""
