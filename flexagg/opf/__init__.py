"""The AC, DC and LinDistFlow equations in Pyomo, each written once."""
