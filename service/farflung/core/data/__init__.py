"""Points as columns, and how the arrays that users pass become them."""
