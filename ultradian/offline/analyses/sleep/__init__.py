"""The usual sleep statistics of many recordings: `tables` lays them out, `plots` draws them, `section` reports them."""
