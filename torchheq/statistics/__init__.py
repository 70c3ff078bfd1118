"""Statistics of a corpus, gathered in bounded memory and merged across processes. Private."""
