"""The figures of the command. They load Matplotlib, so a command imports them only when it draws."""
