"""May this site connect, and on what terms? `study.connect` asks; the other modules each answer a part."""
