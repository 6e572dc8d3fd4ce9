"""What a pilot model sets before the search: robust scales, design effects and gamma."""
