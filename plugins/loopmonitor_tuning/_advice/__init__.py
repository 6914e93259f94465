"""From a model to advice: the `[tuning]` table, the suggestion, its panels and the `tune` command."""
