"""From the data of `experiments` to the paper's figures and the table of claims."""
