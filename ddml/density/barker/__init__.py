"""The regression of a vital rate on estimated abundance (Barker, Fletcher and Scofield 2002)."""
