"""Local density in open spatial capture-recapture (Zhao and Shen 2025)."""
