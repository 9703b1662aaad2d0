"""From the text of formulas to the columns of a design: fixed terms, random effects and a changing stress."""
