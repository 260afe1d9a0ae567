"""The script language of OpenDSS: the parts from which `script.py` is made."""
