"""Result rows, and the tables, figures and verdicts made from them."""
